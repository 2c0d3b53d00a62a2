"""Small tools that every room shares. Nothing here imports another room."""
