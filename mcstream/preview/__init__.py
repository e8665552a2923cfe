"""Pictures to look at: of a mosaic or a result, whole or in part, and comparisons side by side."""
