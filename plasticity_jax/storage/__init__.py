"""The library's own files, and their migrations. Users' files are read in `io`.

`archive` is the container: arrays and a JSON header in one zip file. `state` keeps a simulation's
state in it, with a `description` of the network by which to refuse another. `shares` makes that
file the same for any number of processes, and `state_1` translates the first format.

No file holds code or a pickle. So a state is not rebuilt from its file alone: the network makes a
fresh one as a template, and the file's arrays are put into that.
"""
