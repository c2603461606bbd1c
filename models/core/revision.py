"""The revision of the models' equations."""

# A saved path holds only under the very equations that it was solved with, so it keeps their revision.
# In revision 0 the Sun's series of a shadowed flight of free duration covered a shorter span.
REVISION = 1
