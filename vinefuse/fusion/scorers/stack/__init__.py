"""``model="auto"``: stacked generalisation, which weights several models by their cross-validated scores.

`_member` says what such a model provides, and `_mixtures` and `_trees` (with `_tree_loops`) hold the models. `_stack`
combines their scores, and `_stack_fit` learns the whole.
"""
