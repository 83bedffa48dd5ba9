"""The problem classes that users solve with, and the report of a solve."""
