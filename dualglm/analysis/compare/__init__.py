"""The posterior beside the MLE."""
