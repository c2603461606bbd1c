"""The five papers' figures beside ours."""
