"""Analysis of deviance."""
