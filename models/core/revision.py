"""The revision of the models' equations."""

# A saved path holds only under the very equations that it was solved with, so it keeps their revision.
# In revision 0 the Sun's series of a shadowed flight of free duration covered a shorter span.
# In revision 1 the estimates that set the scales and that span knew no drift orbit, and took a free
# eccentricity with a fixed periapsis to be at least 0.01.
# In revision 2 the likely duration of a user's problem, which sets its scales, knew no return of the motion.
# The estimate of a capture was also flown under another feedback law.
REVISION = 3
