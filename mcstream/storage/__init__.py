"""Disks and URLs, for inputs and outputs alike."""
