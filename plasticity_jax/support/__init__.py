"""Tools that know nothing of plasticity: errors, units, arrays, precision, threads and files."""
