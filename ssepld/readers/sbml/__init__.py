"""Reaction networks in SBML. libSBML is imported only when such a file is read."""
