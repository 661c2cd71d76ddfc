"""The parts of report.html: its template, style and script, and the code that fills them."""
