"""Disks and URLs, for inputs and outputs alike.

Keys are literal, never patterns. Writes are whole or absent. Failures have the types in `errors`, so that nothing is
decided from the text of a message.
"""
