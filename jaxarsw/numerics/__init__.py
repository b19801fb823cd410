"""Kernels, fixed points and implicit derivatives. Nothing here knows any economics.

The path from a model's equations to a product with a kernel:

1. `roots.find_root` is given the equations, and their kernels exp(-rate * costs).
2. `kernels.ladder` chooses stand-ins for those kernels. A small system gets stored copies, and
   `anderson.Anderson.solve` does the rest. A large one gets approximations, which `iterate`
   corrects (`kernels.anchors`) by a few sweeps over the costs (`kernels.sweep`).
3. The equations call `dot` and `tdot` on whichever they are handed (`kernels.multipliers`).
4. A lone exact product is `kernels.product.decayed_product`. Like a sweep, it visits the rows of
   the costs however they are held (`kernels.costs`).
5. `derivatives.implicit` gives the root its derivatives.
"""
