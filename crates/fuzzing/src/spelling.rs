//! Makes words of a language out of bytes. Random bytes are seldom letters outside ASCII, so by
//! themselves they would never get past a stemmer's first test.

use allot_auction::Language::{self, *};

/// Each language with its letters, and with some common roots and endings.
#[rustfmt::skip]
pub const LANGUAGES: [(Language, &str, &str); 18] = [
    (Arabic, "ابتثجحخدذرزسشصضطظعغفقكلمنهويءآأؤإئةىًَُِّْـ", "كتاب مدرس ال وال بال لل است ون ين ات ان ها هم كما تم نا"),
    (Danish, "abdefghiklmnorstuvyæøå'", "hus bog hed erne ende ens ets lig løst igst els gd"),
    (DutchPorter, "abdeghijklmnorstuvyäëïöüéè'", "huis boek heden heid end ing lijk baar bar ene se kk"),
    (English, "abcdefghilmnoprstuvwyz'", "shoe gener sky ing ed ies sses ational ization fulness ly 's"),
    (Finnish, "aehijklmnoprstuvyäöå", "talo kirja kin kaan nsa mme ssa llä ksi ine seen iden tten mpi"),
    (French, "abcdefghilmnoqrstuvxyâàçëéêèïîôûù'", "chev aux eaux ement ité ation euse issant èrent ière l' qu'"),
    (German, "abcdeghiklmnorstuyzäöüß'", "schuh haus ern est ung lich heit keit isch nisse erinnen ae"),
    (Greek, "αβγδεζηθικλμνξοπρσςτυφχψωάέήίόύώϊϋΐΰ", "αντ παρ καλ λογ ματα ουμε ετε ησα ιζω ικος οντας αμε ανε ουσα ηκα ιστε τερος"),
    (Hungarian, "abcdegijklmnorstuvyzáéíóöőúüű", "ház könyv ban nak val ért ként unk aink jaitok ssz ccs"),
    (Italian, "abcdeghilmnopqrstuvzàèéìòù'", "libr cas azione amente ità ando gliela erebbero isco dell'"),
    (Norwegian, "abdefghiklmnorstuvyæøåêò'", "hus bok het ene ende ers erte lig elov ast dt"),
    (Portuguese, "abcdegilmnoqrstuvzáâãçéêíóôõú", "livr cas ação ações amente idade ência aríamos eira"),
    (Romanian, "abcdegilmnorstuvzăâîșțşţ", "cart cas ului ilor ație abilitate ism ează ește seserăți"),
    (Russian, "абвгдеёжзийклмнопрстуфхцчшщъыьэюя", "книг красн ая ыми вшись ость ейше ся ует иями нн"),
    (Spanish, "abcdegilmnoqrstuvyzáéíñóúü", "libr cas cion ción aciones amente idad iéndo selos yendo aríamos"),
    (Swedish, "abdefghiklmnorstuvyäåö'", "hus bok het arna ande ens lig löst fullt et dd"),
    (Tamil, "அஆஇஈஉஊஎஏஐஒஓகஙசஞடணதநபமயரலவழளறனாிீுூெேைொோௌ்", "மரம் கள் க்கு த்தில் உடன் ும் ால் கிறேன் ின் வி ங்கள்"),
    (Turkish, "abcçdegğhıiİklmnoöprsştuüyz'", "kitap ev ad soyad ler ları ndan daki ymış sınız dır ken"),
];

/// Keeps what is UTF-8, so that samples and the dictionary mean what they say. Each other byte
/// stands for a letter, a root or an ending.
pub fn spell(bytes: &[u8], letters: &str, parts: &str) -> String {
    let pieces: Vec<_> = letters.split_inclusive(|_| true).chain(parts.split(' ')).collect();
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|byte| pieces[usize::from(*byte) % pieces.len()]));
    }
    text
}
