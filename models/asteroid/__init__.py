"""Flight near an irregular, spinning body."""
