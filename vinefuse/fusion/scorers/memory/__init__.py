"""The scorer with memory, which learns from labelled series and scores each row together with its past."""
