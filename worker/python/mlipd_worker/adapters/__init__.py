"""One module for each adapter, under the adapter's name.

Each has a class `Adapter`, which is a `Model`. The keyword arguments of its constructor are the adapter's options, and
their annotations are checked.
"""
