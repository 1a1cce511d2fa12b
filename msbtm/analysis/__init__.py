"""Read finished or running runs: their metrics, their density anywhere, figures and reports."""
