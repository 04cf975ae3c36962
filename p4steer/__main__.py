from p4steer.cli import main

main()
