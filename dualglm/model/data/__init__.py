"""From a table to checked blocks of rows, in memory or in partitions."""
