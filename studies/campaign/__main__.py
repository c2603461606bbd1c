from extremal.studies.campaign.running import main

if __name__ == "__main__":
    main()
