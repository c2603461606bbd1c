"""Where the planets and small bodies are, and smooth series that stand for them."""
