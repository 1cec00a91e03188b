"""The equations of each general part, written once for every study."""
