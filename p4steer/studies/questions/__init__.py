"""Questions that take many plans to answer: the worst failure, and where to add middleboxes."""
