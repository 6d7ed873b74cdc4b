"""These layouts serve studies with several visits, in a wide table or in a long one."""
