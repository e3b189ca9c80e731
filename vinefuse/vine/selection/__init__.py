"""The selection of a vine's trees and pair copulas from data."""
