"""The command line. Only this package prints, handles signals or aborts MPI."""
