"""Host arrays that lie on several ranks. Every rank makes each call, in the same order."""
