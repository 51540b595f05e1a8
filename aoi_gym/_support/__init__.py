"""Services that know nothing of any system: files, caches, text, pictures, budgets and progress."""
