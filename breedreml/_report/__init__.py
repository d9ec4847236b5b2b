"""report.html: one self-contained page, made from the result tables and the run record alone."""
