"""What people see of the tables: sentences, DataFrames, plots and the page."""
