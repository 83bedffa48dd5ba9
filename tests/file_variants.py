"""The ways in which editors and other systems may save one text file."""

#: Each function gives the bytes of a file from its text.
VARIANTS = {
    "as it is": str.encode,
    "capitals": lambda text: text.upper().encode(),
    "small letters": lambda text: text.lower().encode(),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old Macintosh": lambda text: text.replace("\n", "\r").encode("cp1252"),
    "spaced": lambda text: text.replace(" ", "\t").replace("\n", " \r\r").encode("utf-8-sig"),
}
