"""Problem files and result folders."""
