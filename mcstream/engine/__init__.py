"""The engine: a job is planned as parts, and an executor runs each part into its output."""
