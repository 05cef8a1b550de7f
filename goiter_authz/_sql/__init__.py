"""All hand-written SQL. Values travel as parameters and names are quoted."""
