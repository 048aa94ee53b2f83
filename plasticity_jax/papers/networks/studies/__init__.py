"""One module for each study, with a function `study(settings)`. `claims.py` lists them."""
