"""Released names that we no longer use. Each is a thin call to its successor.

Those in `service` import Ray, and those in `local` do not.
"""
