"""Reading files and elements into tables, and turning results into rows and files."""
