"""Layers that are made of several matrix products, or of one in an unusual form.

None of them is a new kind of crossbar. Each is taken apart into ordinary ``nn.Linear`` layers and
convolutions, its *parts*, and those convert, program and train as they do anywhere else.
"""
