from p4steer.cli import main

if __name__ == "__main__":
    main()
