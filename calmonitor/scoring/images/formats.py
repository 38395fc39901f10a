"""The image formats that are scored."""

# Pillow knows dozens more, and hands some to other programs. A file's content decides among these, not its suffix.
PILLOW_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF")
