"""A site itself: its rows, its demands and invitation, its memory and its log."""
