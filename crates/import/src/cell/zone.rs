//! Time zones, by their IANA names or by Microsoft Advertising's.

use allot_protocol::limits;

use super::{key, narrow};

/// Microsoft's names, as its documentation spells them. Each stands for one of the cities in it.
const MICROSOFT: [(&str, &str); 75] = [
    ("AbuDhabiMuscat", "Asia/Dubai"),
    ("Adelaide", "Australia/Adelaide"),
    ("Alaska", "America/Anchorage"),
    ("AlmatyNovosibirsk", "Asia/Almaty"),
    ("AmsterdamBerlinBernRomeStockholmVienna", "Europe/Berlin"),
    ("Arizona", "America/Phoenix"),
    ("AstanaDhaka", "Asia/Dhaka"),
    ("AthensBuckarestIstanbul", "Europe/Athens"),
    ("AtlanticTimeCanada", "America/Halifax"),
    ("AucklandWellington", "Pacific/Auckland"),
    ("Azores", "Atlantic/Azores"),
    ("Baghdad", "Asia/Baghdad"),
    ("BakuTbilisiYerevan", "Asia/Baku"),
    ("BangkokHanoiJakarta", "Asia/Bangkok"),
    ("BeijingChongqingHongKongUrumqi", "Asia/Shanghai"),
    ("BelgradeBratislavaBudapestLjubljanaPrague", "Europe/Budapest"),
    ("BogotaLimaQuito", "America/Bogota"),
    ("Brasilia", "America/Sao_Paulo"),
    ("Brisbane", "Australia/Brisbane"),
    ("BrusselsCopenhagenMadridParis", "Europe/Paris"),
    ("Bucharest", "Europe/Bucharest"),
    ("BuenosAiresGeorgetown", "America/Argentina/Buenos_Aires"),
    ("Cairo", "Africa/Cairo"),
    ("CanberraMelbourneSydney", "Australia/Sydney"),
    ("CapeVerdeIsland", "Atlantic/Cape_Verde"),
    ("CaracasLaPaz", "America/Caracas"),
    ("CasablancaMonrovia", "Africa/Monrovia"),
    ("CentralAmerica", "America/Guatemala"),
    ("CentralTimeUSCanada", "America/Chicago"),
    ("ChennaiKolkataMumbaiNewDelhi", "Asia/Kolkata"),
    ("ChihuahuaLaPazMazatlan", "America/Mazatlan"),
    ("Darwin", "Australia/Darwin"),
    ("EasternTimeUSCanada", "America/New_York"),
    ("Ekaterinburg", "Asia/Yekaterinburg"),
    ("FijiKamchatkaMarshallIsland", "Pacific/Fiji"),
    ("Greenland", "America/Nuuk"),
    ("GreenwichMeanTimeDublinEdinburghLisbonLondon", "Europe/London"),
    ("GuadalajaraMexicoCityMonterrey", "America/Mexico_City"),
    ("GuamPortMoresby", "Pacific/Guam"),
    ("HararePretoria", "Africa/Johannesburg"),
    ("Hawaii", "Pacific/Honolulu"),
    ("HelsinkiKyivRigaSofiaTallinnVilnius", "Europe/Helsinki"),
    ("Hobart", "Australia/Hobart"),
    ("IndianaEast", "America/Indiana/Indianapolis"),
    ("InternationalDateLineWest", "Etc/GMT+12"),
    ("IrkutskUlaanBataar", "Asia/Irkutsk"),
    ("IslandamabadKarachiTashkent", "Asia/Karachi"),
    ("Jerusalem", "Asia/Jerusalem"),
    ("Kabul", "Asia/Kabul"),
    ("Kathmandu", "Asia/Kathmandu"),
    ("Krasnoyarsk", "Asia/Krasnoyarsk"),
    ("KualaLumpurSingapore", "Asia/Singapore"),
    ("KuwaitRiyadh", "Asia/Riyadh"),
    ("MidAtlantic", "Etc/GMT+2"),
    ("MidwayIslandAndSamoa", "Pacific/Pago_Pago"),
    ("MoscowStPetersburgVolgograd", "Europe/Moscow"),
    ("MountainTimeUSCanada", "America/Denver"),
    ("Nairobi", "Africa/Nairobi"),
    ("Newfoundland", "America/St_Johns"),
    ("Nukualofa", "Pacific/Tongatapu"),
    ("OsakaSapporoTokyo", "Asia/Tokyo"),
    ("PacificTimeUSCanadaTijuana", "America/Los_Angeles"),
    ("Perth", "Australia/Perth"),
    ("Rangoon", "Asia/Yangon"),
    ("Santiago", "America/Santiago"),
    ("SarajevoSkopjeWarsawZagreb", "Europe/Warsaw"),
    ("Saskatchewan", "America/Regina"),
    ("Seoul", "Asia/Seoul"),
    ("SolomonIslandNewCaledonia", "Pacific/Guadalcanal"),
    ("SriJayawardenepura", "Asia/Colombo"),
    ("Taipei", "Asia/Taipei"),
    ("Tehran", "Asia/Tehran"),
    ("Vladivostok", "Asia/Vladivostok"),
    ("WestCentralAfrica", "Africa/Lagos"),
    ("Yakutsk", "Asia/Yakutsk"),
];

/// Gives the IANA name.
pub(crate) fn zone(name: &str) -> Result<String, String> {
    limits::time_zone(&narrow(name)).or_else(|_| {
        let wanted = key(name);
        let known = MICROSOFT.iter().find(|(theirs, _)| theirs.eq_ignore_ascii_case(&wanted));
        known
            .map(|(_, iana)| (*iana).into())
            .ok_or("is not an IANA name such as UTC or America/Sao_Paulo".into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_microsofts_names_leads_to_a_zone_that_exists() {
        for (name, _) in MICROSOFT {
            assert_eq!(limits::time_zone(&zone(name).unwrap()), zone(name));
        }
    }
}
