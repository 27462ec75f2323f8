"""Turn runs and their folders into what people read: tables, figures and the report.

`formatting` writes numbers and tables for all the rest. For a comparison, read in this order:

- `saved_runs` reads run folders back as one table, with a row for each round.
- `scores` and `result_summaries` take the means of that table over the seeds.
- `fairness` says which method is credited with each model, and what can't be compared.
- `comparison_answer`, `comparison_tables` and `paper_table` put the outcome in words and tables.
- `curves` chooses the lines of a figure, and `plots/` draws them.

For one fit, `interpretation` puts protocentroids in the data's units, and `report/` writes HTML.
Before a run, `file_overview` shows how a file is read, `bounds_check` how it fits the declared
bounds, and `disclosure` what the server will learn.
"""
