"""A problem goes in and a certified solution comes out. Nothing here knows what a spline is."""
