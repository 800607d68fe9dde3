"""The numbers behind the plots of a fit."""
