"""How each sensor turns its reading into a decision.

A *cutoff* is a reading at which a decision changes. The public interface calls it a sensor's threshold, but inside
the package that word is kept for the fusion centre's test.
"""
