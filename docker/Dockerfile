# Build from the root of the repository: docker build -f docker/Dockerfile -t dolfinx-gmsfem .
FROM dolfinx/dolfinx:v0.11.0

# Software rendering, for PyVista without a display.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libegl1 libgl1 libgl1-mesa-dri libxrender1 \
    && rm -rf /var/lib/apt/lists/*
ENV PYVISTA_OFF_SCREEN=true LIBGL_ALWAYS_SOFTWARE=1

WORKDIR /opt/dolfinx-gmsfem
COPY . .
# The image has DOLFINx, so the extra "solver" must stay out. On arm64, "decks" adds no opm.
RUN python3 -m pip install --no-cache-dir ".[plot,decks,test]"

ENTRYPOINT ["./run"]
CMD ["demo"]
