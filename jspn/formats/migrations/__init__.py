"""All that jspn keeps so that the files and pickles of earlier releases still open.

The releases are the commits 3eb491b, 6ab4420 and 8c3f52b. No file outside this folder knows of them.

A pickle names each class and function by its module, and then calls it with the stored fields. So a name must mean
the same fields for as long as such pickles exist. A class whose fields change takes a new name, and `names` leads the
old one to a migration. A pickle of today therefore never meets a migration.

A migration may import from any floor, since it is loaded only when an old pickle names it. ``import jspn`` loads only
`hook` and `names`, which need nothing but the standard library.
"""
