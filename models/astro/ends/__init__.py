"""The two ends of a transfer, in every form in which people have them."""
