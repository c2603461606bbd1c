"""What the report of a small manoeuvre opens with: its burns, and the little that they change."""
