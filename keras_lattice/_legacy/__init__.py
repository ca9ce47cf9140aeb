"""All that exists only for programs and files that were written for earlier releases.

`paths` says where each old import path leads. The other files hold released names that the library
itself no longer uses. Nothing outside this package imports them.
"""
