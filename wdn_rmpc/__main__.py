from wdn_rmpc.cli import main

main()
