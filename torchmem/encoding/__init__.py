"""The digital steps on both sides of a crossbar, which fit a layer to its cells and converters.

``settings`` is what a user asks for, and ``code`` the steps of one layer. ``scales`` fits weights
to cells, and ``choice`` finds the steps that suit a layer's inputs, which ``moments`` describes.
"""
