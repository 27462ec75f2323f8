"""From run folders to what people read: tables, figures, the report, and what was disclosed."""
