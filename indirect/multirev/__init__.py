"""All that the indirect method knows of revolutions, shadows and spinning bodies."""
