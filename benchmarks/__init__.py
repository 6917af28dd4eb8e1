"""The measurements behind the manual. See README.md."""
