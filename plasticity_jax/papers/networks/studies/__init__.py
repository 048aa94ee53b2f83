"""One module for each study, with a function `study(settings)`. `claims.STUDIES` lists them."""
