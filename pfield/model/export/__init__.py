"""A model as TOML and as text."""
