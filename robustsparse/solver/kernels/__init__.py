"""The compiled core: arrays and scalars in, arrays out.

``segment`` follows a stretch of the path on a set of candidates. It calls ``working_set`` to
choose the columns that may move and ``proximal`` to solve on them, which in turn minimizes a
quadratic model (``hessian``) by block descent (``descent``) and Newton steps (``newton``).
"""
